"""Methods for a handful of radiographs from any pose."""
