"""Where does the long-run behaviour change?"""
