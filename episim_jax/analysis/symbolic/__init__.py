"""A model's equations, disease-free state and R0 as formulas."""
