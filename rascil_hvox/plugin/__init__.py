"""All that knows RASCIL: its two functions on hvox, and the routing of its calls to them."""
