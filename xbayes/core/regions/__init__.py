"""The smallest regions that hold a probability: levels, coverage, contours and modes."""
