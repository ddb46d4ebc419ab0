"""What a model is: expressions, flows and `Model`."""
