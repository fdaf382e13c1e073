"""From observations to counts."""
