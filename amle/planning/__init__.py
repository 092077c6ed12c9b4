"""Planning the next experiment: what a plan would tell, and the search for the plan that tells most."""
