"""The built-in parts, each written as a user would write it, and the solver's task that calls the last of them."""
