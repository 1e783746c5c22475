"""What to do with a fit: read it, compare it, choose its rank and measure its uncertainty."""
