"""The kinds of evidence that sharpen a belief, one module each, and what they are learned with."""
