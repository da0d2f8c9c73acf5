"""The layouts of scans, a module each. `registry` lists them."""
