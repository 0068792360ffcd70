"""What a run is: its options, scenario files, and the named cases."""
