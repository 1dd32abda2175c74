"""Linear models that add: the blocks, their sum, and a quick likelihood for ARIMA."""
