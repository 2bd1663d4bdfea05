"""What the HTTP servers share: listening, logins, and the styles and scripts of the pages."""
