// A Fast DDS participant, set up as rmw_fastrtps does it, that passes serialised messages through its standard streams.
//
//   arguments:  subnet | localhost_only (Humble's ROS_LOCALHOST_ONLY) | localhost (Jazzy's range LOCALHOST)
//   in:         publish|latch|subscribe TOPIC TYPE      write TOPIC HEX      drop TOPIC -
//   out:        data TOPIC HEX                          reader TOPIC TYPE  (one that it has discovered)

#include <fastdds/rtps/transport/UDPv4TransportDescriptor.h>

#include <cstring>
#include <fastdds/dds/domain/DomainParticipant.hpp>
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/domain/DomainParticipantListener.hpp>
#include <fastdds/dds/publisher/DataWriter.hpp>
#include <fastdds/dds/publisher/Publisher.hpp>
#include <fastdds/dds/subscriber/DataReader.hpp>
#include <fastdds/dds/subscriber/SampleInfo.hpp>
#include <fastdds/dds/subscriber/Subscriber.hpp>
#include <iostream>
#include <map>
#include <mutex>

using namespace eprosima::fastdds::dds;
namespace rtps = eprosima::fastrtps::rtps;
using Bytes = std::string;

void say(const std::string& line) {
    static std::mutex turn;
    std::lock_guard<std::mutex> held(turn);
    std::cout << line << std::endl;
}

// The bytes start with their encapsulation header, as a payload does.
struct Opaque : TopicDataType {
    explicit Opaque(const std::string& name) {
        setName(name.c_str());
        m_typeSize = 64;
        auto_fill_type_object(false);
        auto_fill_type_information(false);
    }
    bool serialize(void* data, rtps::SerializedPayload_t* payload) override {
        const Bytes& bytes = *static_cast<Bytes*>(data);
        std::memcpy(payload->data, bytes.data(), payload->length = bytes.size());
        payload->encapsulation = CDR_LE;
        return true;
    }
    bool deserialize(rtps::SerializedPayload_t* payload, void* data) override {
        static_cast<Bytes*>(data)->assign(reinterpret_cast<char*>(payload->data), payload->length);
        return true;
    }
    std::function<uint32_t()> getSerializedSizeProvider(void* data) override {
        return [data] { return uint32_t(static_cast<Bytes*>(data)->size()); };
    }
    void* createData() override { return new Bytes; }
    void deleteData(void* data) override { delete static_cast<Bytes*>(data); }
    bool getKey(void*, rtps::InstanceHandle_t*, bool) override { return false; }
};

struct Printer : DomainParticipantListener {
    void on_data_available(DataReader* reader) override {
        Bytes bytes;
        for (SampleInfo info; reader->take_next_sample(&bytes, &info) == ReturnCode_t::RETCODE_OK;) {
            std::string hex;
            for (unsigned char byte : bytes) hex += {"0123456789abcdef"[byte >> 4], "0123456789abcdef"[byte & 15]};
            if (info.valid_data) say("data " + reader->get_topicdescription()->get_name() + " " + hex);
        }
    }
    void on_subscriber_discovery(DomainParticipant*, rtps::ReaderDiscoveryInfo&& found) override {
        if (found.status == rtps::ReaderDiscoveryInfo::DISCOVERED_READER)
            say("reader " + found.info.topicName().to_string() + " " + found.info.typeName().to_string());
    }
};

template <class Qos>
Qos as_in_ros(Qos qos, bool latched) {
    qos.reliability().kind = RELIABLE_RELIABILITY_QOS;
    qos.durability().kind = latched ? TRANSIENT_LOCAL_DURABILITY_QOS : VOLATILE_DURABILITY_QOS;
    qos.history().depth = 10;
    qos.endpoint().history_memory_policy = rtps::PREALLOCATED_WITH_REALLOC_MEMORY_MODE;
    qos.data_sharing().off();
    return qos;
}

int main(int, char** arguments) {
    const std::string reach = arguments[1];
    DomainParticipantQos qos;
    qos.wire_protocol().builtin.readerHistoryMemoryPolicy = rtps::PREALLOCATED_WITH_REALLOC_MEMORY_MODE;
    // Shared memory is left out, for Cyclone DDS does not speak it, and it would reach beyond the network namespace.
    auto udp = std::make_shared<eprosima::fastdds::rtps::UDPv4TransportDescriptor>();
    qos.transport().use_builtin_transports = false;
    qos.transport().user_transports.push_back(udp);
    if (reach == "localhost_only") udp->interfaceWhiteList.push_back("127.0.0.1");
    if (reach == "localhost") {
        rtps::Locator_t own;
        qos.wire_protocol().builtin.metatrafficUnicastLocatorList.push_back(own);
        rtps::IPLocator::setIPv4(own, "127.0.0.1");
        qos.wire_protocol().builtin.initialPeersList.push_back(own);
        udp->maxInitialPeersRange = 32;
    }
    Printer printer;
    auto* participant = DomainParticipantFactory::get_instance()->create_participant(0, qos, &printer, StatusMask::none());
    auto* publisher = participant->create_publisher(PUBLISHER_QOS_DEFAULT);
    auto* subscriber = participant->create_subscriber(SUBSCRIBER_QOS_DEFAULT);
    std::map<std::string, DataWriter*> writers;
    for (std::string verb, name, word; std::cin >> verb >> name >> word;) {
        if (verb == "write") {
            Bytes bytes;
            for (size_t at = 0; at < word.size(); at += 2) bytes += char(std::stoi(word.substr(at, 2), nullptr, 16));
            writers.at(name)->write(&bytes);
        } else if (verb == "drop") {
            auto* topic = writers.at(name)->get_topic();
            publisher->delete_datawriter(writers.at(name));
            participant->delete_topic(topic);
        } else {
            if (participant->find_type(word).empty()) TypeSupport(new Opaque(word)).register_type(participant);
            auto* topic = participant->create_topic(name, word, TOPIC_QOS_DEFAULT);
            if (verb == "subscribe") subscriber->create_datareader(topic, as_in_ros(DataReaderQos(), false), &printer);
            else writers[name] = publisher->create_datawriter(topic, as_in_ros(DataWriterQos(), verb == "latch"));
        }
    }
    participant->delete_contained_entities();
    DomainParticipantFactory::get_instance()->delete_participant(participant);
}
