"""What a person reads of a job or a run: the terminal's text, the HTML report and the CSV."""
