"""What each family is: its law, links, default priors and traits. Nothing here knows Bambi."""
