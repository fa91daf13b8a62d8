"""The sections of the HTML report, and the page that holds them."""
