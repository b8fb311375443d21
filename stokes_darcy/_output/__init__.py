"""What a run leaves behind: results, probes, checkpoints, ParaView files and plots."""
