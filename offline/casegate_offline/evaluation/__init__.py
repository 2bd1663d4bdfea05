"""What training and replay share: days with their scores, and the policies run over them."""
