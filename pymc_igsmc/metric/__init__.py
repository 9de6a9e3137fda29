"""From a model's description to its gradients and Fisher metric over a population."""
