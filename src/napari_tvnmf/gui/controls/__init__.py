"""The pieces that widgets are built from: buttons, choosers, dialogs and docking."""
