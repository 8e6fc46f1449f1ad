"""`Packer`: a policy on a packing line, with exact totals and a persistent state."""
