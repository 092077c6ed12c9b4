"""What particle-em and rbf-em are made of."""
