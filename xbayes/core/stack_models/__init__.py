"""One model for all samples of a stack: θₛ = Σₖ xₛₖ βₖ + uₛ, with multinomial counts."""
