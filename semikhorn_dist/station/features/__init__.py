"""The features of each sample, and the local dissimilarity between two samples."""
