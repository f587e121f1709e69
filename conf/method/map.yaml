# The posterior mode.
name: map
