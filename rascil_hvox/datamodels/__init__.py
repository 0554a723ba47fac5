"""Images, sky geometry, chunks of visibilities and components; RASCIL's Datasets by their schema."""
