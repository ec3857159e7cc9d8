"""What a model's equations say about its time scales, its tails and its smoothness."""
