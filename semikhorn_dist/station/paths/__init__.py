"""The paths of a link: the direction and the length of each arrival."""
