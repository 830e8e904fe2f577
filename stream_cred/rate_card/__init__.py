"""What prices a risk around the credibility model: a tariff's rate card."""
