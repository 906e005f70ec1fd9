"""t-SNEkhorn: the symmetric entropic affinity, and the embedding that matches it. It knows nothing of radio."""
