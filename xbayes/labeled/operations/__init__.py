"""Operations on each density: transforms, algebra, decomposition and evaluation."""
