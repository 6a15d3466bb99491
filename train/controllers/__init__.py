"""The controllers, each a function from the observer's estimate to the magnets' moves."""
