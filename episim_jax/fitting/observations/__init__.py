"""The data of a fit in the model's time, and how they scatter."""
