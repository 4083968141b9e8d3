"""Many replicas: the job, the choice of its method, the loops, and the host that drives them."""
