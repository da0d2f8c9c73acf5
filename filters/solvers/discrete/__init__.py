"""Methods that know the object to be made of a few levels."""
