"""Having workers measure the steps, themselves and their links."""
