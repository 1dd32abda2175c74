"""Choosing and fitting a model for each series: rules on the host, likelihoods in compiled batches."""
