"""Reading users' tables and models, and fitting simple models to them."""
