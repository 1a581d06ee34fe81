"""What every stage uses: statuses, the exchange between ranks, n×n systems, and names."""
