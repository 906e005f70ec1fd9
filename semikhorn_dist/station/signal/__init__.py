"""A station's CSI itself: the shape of its array, its tones, and its second moments."""
