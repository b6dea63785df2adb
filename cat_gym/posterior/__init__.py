"""The posterior over an examinee's traits: exact (`sun`) and integrated on fixed points (`qmc`)."""
