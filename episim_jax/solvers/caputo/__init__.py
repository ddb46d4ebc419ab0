"""The back end for Caputo models, in time that grows linearly with the steps."""
