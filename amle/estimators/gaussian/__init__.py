"""What amle, laplace and the Kalman methods share: likelihoods, outer optimisers and their conclusion."""
