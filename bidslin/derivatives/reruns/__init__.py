"""What happens to the results in OUT_DIR when another call comes."""
