"""What is believed of an object before it is measured."""
