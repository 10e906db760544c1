"""All that is PLINK's or VCF's: readers, conventions, filters, and the alignment of panels."""
