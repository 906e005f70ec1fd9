"""The geometry of paths: where stations and their images stand, learned together with the positions."""
