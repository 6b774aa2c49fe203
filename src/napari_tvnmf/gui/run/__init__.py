"""What the Denoise and Unmix widgets share: Run, the preview, Save and two tabs."""
