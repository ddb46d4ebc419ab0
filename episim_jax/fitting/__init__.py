"""From data to parameters: observations, the search, uncertainty and forecasts."""
