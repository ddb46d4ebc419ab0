"""Standard errors, profile likelihoods and posteriors."""
