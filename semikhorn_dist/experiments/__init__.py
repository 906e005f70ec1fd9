"""An experiment file: methods × data × conditions × seeds, as cells; their statistics; and the copy that repeats it."""
