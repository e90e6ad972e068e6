"""The `pqc_embed.tree` device: tapes become gates, gates a plan, and kernels run the plan."""
