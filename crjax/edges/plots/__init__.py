"""Pictures of results, which `crjax.plots` offers to users."""
