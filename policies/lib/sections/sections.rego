# METADATA
# description: |
#   The part of a record that a use case opens. For the requested type, a use case gives a set of sections. A section
#   maps search parameters to the codes that they must keep to, so `{}` is the whole type. The same section decides a
#   search, by its parameters, and a read, by the elements of the stored resource that have those names.
package lib.sections

import data.lib.fhir

# GET {type}?{parameter}={codes of one section}
searched(sections) if {
	fhir.interaction == "search-type"
	keeps_to(sections)
}

keeps_to(sections) if {
	some section in sections
	every name, codes in section {
		fhir.limited_to(name, codes)
	}
}

# GET {type}/{id}, as far as the request can show. It is `holds_resource` that looks at what is stored.
read(sections) if {
	fhir.interaction == "read"
	count(sections) > 0
}

holds_resource(_) if not fhir.reads

# A search for one of the sections could match the resource that is read.
holds_resource(sections) if {
	not _device_unseen
	some section in sections
	every name, codes in section {
		_stored_has(name, codes)
	}
}

# Only the stored Device tells whether it needs consent, so the trial before the look-up must not settle that.
_device_unseen if {
	input.resource.type == "Device"
	not fhir.stored
}

_stored_has(name, codes) if {
	some suffix in ["", ".coding", ".reference"]
	some code in fhir.stored[concat("", [name, suffix])]
	code in codes
}
