"""The flow: its problem, its equations and conditions, and what is checked of them."""
