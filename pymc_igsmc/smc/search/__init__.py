"""The search for a posterior that the plain path would take long to reach."""
