"""From a request to a program that holds no angle, and the plan that runs it for one call."""
