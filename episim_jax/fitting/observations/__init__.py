"""The data of a fit on the model's clock, and how they scatter."""
