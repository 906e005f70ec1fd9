"""Tables and config files, as people and spreadsheets write them."""
