"""Problems in one matrix unknown Ξ ⪰ 0 and some scalars s ≥ 0, and the structured solver's paths for them."""
